"""Experience in; an estimate and its bootstrap replicas out."""

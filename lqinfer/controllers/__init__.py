"""Plants and a cost in, controllers out."""

"""The optimal policies of plants that are fitted to logs."""

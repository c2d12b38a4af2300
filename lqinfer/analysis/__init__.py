"""Plants and a law in; costs, margins and responses out."""

"""Tables, plots and the page, from results alone."""

"""Labels, tables, plots and pages."""

"""Results for people: tables, CSV, plots and notebooks."""

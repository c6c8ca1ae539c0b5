"""Text, plots and pages, made from plain tables and captions. Nothing here knows what a fit is."""

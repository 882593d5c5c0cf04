"""The ring finder, summaries, projections and histograms."""

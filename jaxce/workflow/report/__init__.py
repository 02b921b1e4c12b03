"""Progress, summaries and figures."""

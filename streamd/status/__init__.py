"""The read-only status page, and the charts and maps that it shares with the replay report."""

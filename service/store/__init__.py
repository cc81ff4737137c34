"""The database. Every call blocks, so the service makes them in threads, never on a scan's path."""

"""What a scan does for one loop. No I/O and no clock: tags and the time are handed in."""

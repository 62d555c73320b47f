"""From logs to the records that are fitted."""

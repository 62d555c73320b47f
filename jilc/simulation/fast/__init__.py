"""Many runs at once: batches, and elementary functions that vectorise."""

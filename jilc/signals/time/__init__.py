"""When each channel was sampled, and how channels come to share one clock."""

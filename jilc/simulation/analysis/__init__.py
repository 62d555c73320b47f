"""What can be measured of a plant: its slopes, delays and cost."""

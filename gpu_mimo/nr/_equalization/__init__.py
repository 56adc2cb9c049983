"""From the data's resource elements to estimates of what was sent."""

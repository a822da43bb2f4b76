"""What the shop's jobs share."""

"""What all optimizer classes share."""

"""Files that topodsl writes: designs, the envelope around them, and exports."""

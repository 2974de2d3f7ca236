"""What a constraint writes, and the MISDP."""

"""What was measured where, with what noise and what trend."""

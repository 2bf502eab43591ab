"""What a call returns, and its reports."""

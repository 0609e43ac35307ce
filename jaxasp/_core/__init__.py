"""What every layer shares: the one equation, pytrees, dtypes, checks and archives."""

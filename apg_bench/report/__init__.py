"""Statistics, tables and figures from run directories. Never imports PyTorch."""

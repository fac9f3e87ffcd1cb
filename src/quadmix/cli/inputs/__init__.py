"""What a command reads: its files, and the tables, targets and maps in them."""

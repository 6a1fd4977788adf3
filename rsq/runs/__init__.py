"""The run folder: its files, their formats, and what its episodes have shown. Importing this imports no torch."""

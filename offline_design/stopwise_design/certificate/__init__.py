"""The exact worst case of a finite table. Nothing here knows how the table was made."""

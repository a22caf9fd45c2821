"""Every key of the file. A field's docstring is its entry in the reference."""

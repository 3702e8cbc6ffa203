"""The kinds of random term, one to a file; `base` says what each provides."""

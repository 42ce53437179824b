"""The classes that users get back. Pickles name them, so they must not move."""

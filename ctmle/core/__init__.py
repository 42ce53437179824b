"""The values that every layer shares: the sample, its terms, options, errors, random streams."""

"""Single columns of the user's table, checked and coded: times, events, arms, categories and known probabilities."""

"""One package for each question, and the keywords and nuisance models that they share."""

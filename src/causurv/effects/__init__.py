"""A package for each question, and the frame that runs one."""

"""What a report says. How it looks is the business of `display`."""

"""From a long table to a row per subject and decision: `rows`, then `courses`, then `decisions`."""

"""The four shapes of data that estimators take: a cohort, recurrent events, visits, and a panel of decisions."""

"""One offline HTML page of verdicts, formulas and plots."""

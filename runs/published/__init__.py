"""The five published studies. Each module holds one paper's printed figures, and the runs and charts that give ours."""

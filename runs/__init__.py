"""What a user starts: runs, studies, the simulator, run folders, reports and the command line."""

"""`python -m stackgrid`."""

from stackgrid.runs.cli import main

if __name__ == "__main__":
    main()

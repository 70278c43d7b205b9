"""`python -m stackgrid`."""

from stackgrid.cli import main

if __name__ == "__main__":
    main()

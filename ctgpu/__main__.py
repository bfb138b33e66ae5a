"""`python -m ctgpu` is the `ctgpu` command."""

from ctgpu._cli.main import main

if __name__ == "__main__":
    main(prog_name="ctgpu")

"""`python -m hsbl_jax` is `hsbl`."""

from hsbl_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

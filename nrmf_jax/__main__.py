"""`python -m nrmf_jax`, for where the `nrmf` script is not on the path."""

from nrmf_jax.cli import main

raise SystemExit(main())

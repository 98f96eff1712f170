"""Joining the other hosts of a run."""

import jax

from nrmf_jax.errors import InputError

_PATIENCE = 14 * 24 * 3600  # seconds that a host of an archive waits for the others to finish


def join_hosts(
    distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None, *, independent: bool
) -> tuple[int, int]:
    """Which host this is, and of how many. Call it before JAX is first used. `independent` hosts exchange no arrays."""
    if len({coordinator is None, processes is None, process_id is None}) > 1:
        raise InputError("`coordinator`, `processes` and `process_id` belong together; give all three")
    if processes is not None and process_id not in range(processes):
        raise InputError(f"`process_id={process_id}` is not one of {processes}; count them from 0")
    if not distributed and coordinator is None:
        return 0, 1
    patience = {"shutdown_timeout_seconds": _PATIENCE} if independent else {}
    if independent:
        jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(coordinator, processes, process_id, coordinator_bind_address=coordinator, **patience)  # type: ignore[arg-type]
    except (ValueError, RuntimeError) as error:
        fix = "check `coordinator`, `processes` and `process_id`"
        raise InputError(f"the other hosts were not found ({str(error).partition(chr(10))[0]}); {fix}") from error
    if processes and process_id is not None:
        return process_id, processes
    return jax.process_index(), jax.process_count()

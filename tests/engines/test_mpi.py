"""Runs the checks of mpi_ranks.py under mpiexec. A hang fails by its timeout."""

import importlib.util

import pytest
from support import ROOT, cuda_machine, mpiexec, run_python


def run(ranks, *arguments):
    script = ROOT / "tests" / "mpi_ranks.py"
    assert (
        run_python("-m", "mpi4py", script, *arguments, launcher=mpiexec(ranks), timeout=200)
        == f"passed on {ranks}\n"
    )


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_shares_give_the_serial_answer(ranks):
    run(ranks, "neumann")


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_laser_takes_the_serial_iterations(matrix_folder, ranks):
    run(ranks, "laser", matrix_folder)


@pytest.mark.parametrize("ranks", [2, 3])
def test_null_spaces_are_read_and_found_across_ranks(ranks):
    run(ranks, "null_spaces")


@pytest.mark.parametrize("ranks", [2, 3])
def test_eigenpairs_and_recycling_across_ranks(ranks):
    run(ranks, "eigenpairs_and_recycling")


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_stop_and_raise_together(ranks):
    run(ranks, "decisions")


@pytest.mark.parametrize("ranks", [2, 3])
def test_named_preconditioners_across_ranks(ranks):
    run(ranks, "preconditioners")


def test_multigrid_on_four_ranks_takes_about_the_serial_iterations():
    run(4, "multigrid")


def test_structures_and_saddle_points_on_four_ranks_take_at_most_twice_the_iterations():
    run(4, "systems")


def test_new_values_across_ranks():
    run(2, "updates")


def test_an_iteration_sends_only_the_halo_and_two_small_sums():
    run(3, "traffic")


@pytest.mark.parametrize("ranks", [2, 3])
def test_many_columns_across_ranks(ranks):
    run(ranks, "columns")


def test_the_messages_of_an_iteration_do_not_grow_with_the_columns():
    run(2, "column_traffic")


def test_a_diagonal_that_fails_on_one_rank_is_raised_on_all():
    run(2, "diagonals")


def test_no_rank_holds_a_whole_vector():
    run(2, "memory")


def test_an_operator_may_do_its_own_communication():
    run(2, "operator")


def test_the_applications_run_across_ranks():
    run(2, "applications")


def test_the_local_engine_may_be_cuda():
    cuda_machine()
    run(2, "cuda")


def test_a_petsc_matrix_serves_as_the_operator():
    if importlib.util.find_spec("petsc4py") is None:
        pytest.skip("petsc4py is not installed")
    run(2, "petsc")

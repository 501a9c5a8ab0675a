import numpy as np
import pandas as pd
import pytest

import jaxfit
from jaxfit.models import gap_gene


def test_an_unknown_kind_of_penalty_is_refused():
    with pytest.raises(jaxfit.InputError, match="'cost' or 'constraint'"):
        gap_gene(penalty="hard")


@pytest.mark.slow
def test_the_constraint_allows_just_the_circuits_that_have_no_penalty(shared):
    problem = gap_gene(shared / "gap_gene/dm_hkgn53_wls_5_003", penalty="constraint")
    evaluation = problem.evaluate(shared / "gap_gene/points.tsv")
    reference = pd.read_csv(shared / "gap_gene/reference.tsv", sep="\t")
    allowed = (reference.value == reference.chi2).to_numpy()
    assert ["subject_to" in (failure or "") for failure in evaluation.failure] == (~allowed).tolist()
    np.testing.assert_allclose(evaluation.value[allowed], reference.value[allowed], rtol=1e-6)

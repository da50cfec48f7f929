import numpy as np
import pytest

from gerbil._ext.submatrix import gathered, sparse_product, weighted_gram


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-10)])
@pytest.mark.parametrize("count", [0, 1, 256, 700])
def test_products_equal_numpy(rng, dtype, tolerance, count):
    terms = np.asfortranarray(rng.standard_normal((900, 12)), dtype)
    rows, columns = rng.permutation(900)[:count], np.array([7, 0, 11, 3])
    part, roots = terms[rows][:, columns].astype(float), rng.random(count).astype(dtype)
    np.testing.assert_array_equal(gathered(terms, rows, columns), part)
    gram = part.T * roots.astype(float) ** 2 @ part
    np.testing.assert_allclose(weighted_gram(terms, rows, columns, roots), gram, atol=tolerance)
    slopes = (rng.standard_normal((12, 3)) * (rng.random((12, 3)) < 0.3)).astype(dtype)
    np.testing.assert_allclose(sparse_product(terms, slopes), terms @ slopes, atol=tolerance)


@pytest.mark.parametrize(("row", "column"), [(5, 0), (-1, 0), (0, 2)])
def test_places_outside_the_matrix_are_refused(row, column):
    places = np.zeros((5, 2), order="F"), np.array([row]), np.array([column])
    with pytest.raises(ValueError, match="outside the matrix"):
        gathered(*places)
    with pytest.raises(ValueError, match="outside the matrix"):
        weighted_gram(*places, np.ones(1))

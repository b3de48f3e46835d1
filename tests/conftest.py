import pytest
import torch


@pytest.fixture(autouse=True)
def _seeded_float64():
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["auto", "newton-cg"])
def method(request):
    return request.param

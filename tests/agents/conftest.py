from tests.scenarios.conftest import write as write

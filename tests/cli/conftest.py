from tests.report.conftest import crowd as crowd
from tests.report.conftest import made as made
from tests.report.conftest import saved as saved

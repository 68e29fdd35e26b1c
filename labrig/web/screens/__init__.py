"""The page's screens other than the start screen and a session. Each module here is discovered as one screen.

screens/NAME.py            `ENDPOINTS` lists its HTTP routes
ui_texts.toml              its texts, in the table [NAME]
static/js/NAME/screen.js   `screen(frame, file)` renders #/NAME/FILE; the optional `card(folder, frame)` renders its
                           card on the start screen; the optional `takes(file)` returns the upload route for a file
static/css/NAME.css        its styles
"""

import tomllib
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType

from labrig.core.messages import Message
from labrig.core.resources import PACKAGE_DIRECTORY

UI_TEXTS_PATH = PACKAGE_DIRECTORY / "web" / "ui_texts.toml"


@cache
def load_screens() -> dict[str, ModuleType]:
    return {module.name: import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)}


@cache
def load_ui_texts() -> dict[str, Message]:
    tables = tomllib.loads(UI_TEXTS_PATH.read_text("utf-8"))
    return {key: Message(text) for table in tables.values() for key, text in table.items()}

"""Runs the Django migration of docs/frameworks.md in a real project."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from servers import ROOT, Database

MODELS = """
from django.db import models

class Customer(models.Model):
    name = models.TextField()

class Order(models.Model):
    customer = models.ForeignKey(Customer, models.DO_NOTHING, db_constraint=False)
"""
RENAMES = """
from django.db import migrations

class Migration(migrations.Migration):
    dependencies = [("shop", "0002_rules")]
    operations = [
        migrations.RenameField("order", "customer", "buyer"),
        migrations.RenameModel("Order", "Sale"),
    ]
"""
USE = """
from shop.models import Customer, Order
ada, grace = (Customer.objects.create(name=name) for name in ("Ada", "Grace"))
Order.objects.bulk_create([Order(id=10, customer=ada), Order(id=20, customer=grace)])
ada.delete()
"""


def test_django_migrates_forth_and_back(tmp_path: Path, database: Database) -> None:
    pytest.importorskip("django")
    connection = {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": database.server.host,
        "PORT": 5432,
        "NAME": database.name,
        "USER": "postgres",
    }
    settings = {"DATABASES": {"default": connection}, "INSTALLED_APPS": ["shop"], "SECRET_KEY": "x"}
    (tmp_path / "settings.py").write_text("".join(f"{k} = {v!r}\n" for k, v in settings.items()))
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop/__init__.py").touch()
    (tmp_path / "shop/models.py").write_text(MODELS)

    def manage(*arguments: str) -> None:
        env = os.environ | {"DJANGO_SETTINGS_MODULE": "settings"}
        command = [sys.executable, "-m", "django", *arguments]
        subprocess.run(command, cwd=tmp_path, env=env, check=True)

    db = database.connect()
    db.execute("DROP EXTENSION pg_aic")
    manage("makemigrations", "shop")
    manage("migrate")
    db.execute("INSERT INTO shop_order VALUES (1, 404)")

    page = (ROOT / "docs/frameworks.md").read_text()
    [(name, migration)] = re.findall(r"^```python\n# (shop/\S+)\n(.*?)^```", page, re.M | re.S)
    (tmp_path / name).write_text(migration)
    manage("migrate")
    manage("shell", "-c", USE)
    assert db.ids("shop_order") == [20]

    (tmp_path / "shop/migrations/0003_renames.py").write_text(RENAMES)
    manage("migrate")
    db.execute("DELETE FROM shop_customer")
    assert db.ids("shop_sale") == []

    manage("migrate", "shop", "zero")
    assert db.rows("SELECT FROM pg_class WHERE relname ~ '^(shop|aic)_'") == []

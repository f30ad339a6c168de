"""The Django site of dj_stripe.py: dj-stripe as it is installed, on SQLite with its defaults."""

import os

SECRET_KEY = "dj-stripe-run"
ALLOWED_HOSTS = ["127.0.0.1"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "djstripe"]
ROOT_URLCONF = "djstripe.urls"
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "site.db"}}
# The tables are made straight from the models, since dj-stripe's migrations take most of a minute.
MIGRATION_MODULES = {"auth": None, "contenttypes": None, "djstripe": None}
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "loggers": {"django.request": {"handlers": ["console"]}},
}

STRIPE_API_HOST = os.environ["STRIPE_API_BASE"]
SILENCED_SYSTEM_CHECKS = ["djstripe.W002"]  # It warns of the line above.
STRIPE_TEST_SECRET_KEY = "sk_test_" + "0" * 24
STRIPE_LIVE_MODE = False
DJSTRIPE_FOREIGN_KEY_TO_FIELD = "id"

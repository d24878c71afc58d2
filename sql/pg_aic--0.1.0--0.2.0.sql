\echo Use "ALTER EXTENSION pg_aic UPDATE" to load this file. \quit

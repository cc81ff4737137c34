SELECT 'CREATE DATABASE pair' WHERE NOT EXISTS (SELECT FROM pg_database WHERE datname = 'pair') \gexec

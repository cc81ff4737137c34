def main() -> None:
    # Imported here, since each worker process runs the launcher's imports again.
    from imcd import cli

    cli.main()


if __name__ == "__main__":
    main()

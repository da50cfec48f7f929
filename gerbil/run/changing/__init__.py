"""Operations on every imputation's table, which give new imputations."""

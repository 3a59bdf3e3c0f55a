//! Statements, sent in flights over a borrowed connection.

use std::io;

use deadpool_postgres::{ClientWrapper, Object, Pool, PoolError};
use futures_util::future::try_join_all;
use tokio_postgres::types::{FromSql, ToSql};
use tokio_postgres::{Row, RowStream};
use tokio_util::sync::CancellationToken;

use crate::causes;
use crate::store::StoreError;

pub(super) struct Statement<'a> {
    pub sql: &'static str,
    pub values: Vec<Box<dyn ToSql + Send + Sync + 'a>>,
}

macro_rules! statement {
    ($sql:expr $(, $value:expr)* $(,)?) => {
        $crate::store::postgres::connection::Statement { sql: $sql, values: vec![$(Box::new($value)),*] }
    };
}
pub(super) use statement;

impl Statement<'_> {
    fn values(&self) -> Vec<&(dyn ToSql + Sync)> {
        self.values.iter().map(|value| &**value as _).collect()
    }
}

/// Sends all the statements before it reads any answer, so that they cost one round trip.
pub(super) async fn fly(
    client: &ClientWrapper,
    statements: &[Statement<'_>],
) -> Result<Vec<Vec<Row>>, StoreError> {
    let mut prepared = Vec::new();
    for statement in statements {
        let plan = client.prepare_cached(statement.sql).await?;
        prepared.push((plan, statement.values()));
    }
    // The driver sends each query when it is first polled, and these are polled in order.
    let mut queries = Vec::new();
    for (plan, values) in &prepared {
        queries.push(client.query(plan, values));
    }
    Ok(try_join_all(queries).await?)
}

/// The first column of the first row.
pub(super) fn single<'a, T: FromSql<'a>>(rows: &'a [Row]) -> Result<T, StoreError> {
    let missing = || StoreError::Damaged("a table lacks its one row".into());
    Ok(rows.first().ok_or_else(missing)?.try_get(0)?)
}

pub(super) fn text(row: &Row, column: usize) -> Result<String, StoreError> {
    String::from_utf8(row.try_get(column)?)
        .map_err(|error| StoreError::Damaged(format!("a text is not UTF-8: {error}")))
}

pub(super) fn no_lease() -> StoreError {
    StoreError::Unreachable("this node holds no lease on the database".into())
}

/// A connection of the pool. It goes back only if it is known to be idle; closing it otherwise
/// makes the database undo whatever was begun.
pub(super) struct Connection {
    client: Option<Object>,
    /// Ends every wait, so that a database which has gone silent holds nobody up.
    ended: CancellationToken,
    in_flight: bool,
    in_transaction: bool,
}

impl Connection {
    pub async fn borrow(pool: &Pool, ended: &CancellationToken) -> Result<Self, StoreError> {
        let client = match ended.run_until_cancelled(pool.get()).await {
            Some(Ok(client)) => client,
            Some(Err(PoolError::Backend(error))) => return Err(error.into()),
            Some(Err(error)) => return Err(StoreError::Unreachable(error.to_string())),
            None => return Err(no_lease()),
        };
        Ok(Self {
            client: Some(client),
            ended: ended.clone(),
            in_flight: false,
            in_transaction: false,
        })
    }

    fn client(&self) -> &ClientWrapper {
        self.client.as_ref().expect("only dropping takes it")
    }

    pub async fn fly(&mut self, statements: &[Statement<'_>]) -> Result<Vec<Vec<Row>>, StoreError> {
        self.in_flight = true;
        let answers = self
            .ended
            .run_until_cancelled(fly(self.client(), statements));
        let answers = answers.await.ok_or_else(no_lease)??;
        self.in_flight = false;
        Ok(answers)
    }

    pub async fn run(&mut self, statement: Statement<'_>) -> Result<Vec<Row>, StoreError> {
        Ok(self.fly(&[statement]).await?.pop().unwrap_or_default())
    }

    /// A flight within a transaction, which the first such flight begins.
    pub async fn write(
        &mut self,
        mut statements: Vec<Statement<'_>>,
    ) -> Result<Vec<Vec<Row>>, StoreError> {
        if std::mem::replace(&mut self.in_transaction, true) {
            return self.fly(&statements).await;
        }
        statements.insert(0, statement!("BEGIN"));
        Ok(self.fly(&statements).await?.split_off(1))
    }

    /// Never part of a flight: a statement that failed before it was sent would not stop it.
    pub async fn commit(mut self) -> Result<(), StoreError> {
        if self.in_transaction {
            self.run(statement!("COMMIT")).await?;
            self.in_transaction = false;
        }
        Ok(())
    }

    /// Rows as they come. The connection is not used again, since they may be left unread.
    pub async fn stream(&mut self, statement: Statement<'_>) -> Result<RowStream, StoreError> {
        self.in_flight = true;
        let plan = self.client().prepare_cached(statement.sql).await?;
        Ok(self.client().query_raw(&plan, statement.values()).await?)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.in_flight || self.in_transaction {
            drop(self.client.take().map(Object::take));
        }
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(refusal) = error.as_db_error() {
            // Only the message: its detail may quote a user's data.
            let words = format!("the database says: {}", refusal.message());
            // Connection exceptions, insufficient resources, and a server that starts or stops.
            let passes = ["08", "53", "57"]
                .iter()
                .any(|class| refusal.code().code().starts_with(class));
            return if passes {
                Self::Unreachable(words)
            } else {
                Self::Failed(words)
            };
        }
        let words = causes::describe(&error);
        // rustls reports a certificate that it refuses as invalid data.
        let is_network = |cause: &io::Error| cause.kind() != io::ErrorKind::InvalidData;
        if error.is_closed()
            || causes::chain(&error)
                .filter_map(|cause| cause.downcast_ref())
                .any(is_network)
        {
            Self::Unreachable(format!("the database cannot be reached: {words}"))
        } else {
            Self::Failed(format!("the database cannot be used: {words}"))
        }
    }
}

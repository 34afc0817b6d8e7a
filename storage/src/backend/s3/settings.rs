//! The address of a bucket, and the credentials for it.

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

/// Where a bucket is.
pub struct S3Settings {
    /// The URL of the service. No proxy is contacted, and no address that a reply redirects to.
    pub endpoint: String,
    /// The bucket's name.
    pub bucket: String,
    /// The region that requests are signed for.
    pub region: String,
    /// What every key begins with. No other node may write there.
    pub prefix: String,
    /// What requests are signed with.
    pub credentials: Credentials,
}

/// The source of the keys that sign requests. It has no `Debug`, to keep secrets out of logs.
pub enum Credentials {
    /// With these keys.
    Keys {
        /// The access key's id.
        id: String,
        /// Its secret.
        secret: String,
        /// The token of a temporary key.
        token: Option<String>,
    },
    /// With the keys that STS gives for a web identity token, such as that of a Kubernetes service account.
    WebIdentity {
        /// The file that has the token. It is read again for each new key.
        token_file: String,
        /// The role to assume.
        role_arn: String,
        /// What to call the session.
        session_name: Option<String>,
        /// The URL of STS, if not Amazon's for the region.
        sts_endpoint: Option<String>,
    },
    /// With the keys that the agent of an ECS task hands out.
    Task {
        /// The path to ask the agent for.
        relative_uri: String,
    },
    /// With the keys that a container's agent hands out, such as that of EKS Pod Identity.
    Container {
        /// The agent's URL.
        full_uri: String,
        /// The file that has the token to show the agent.
        token_file: String,
    },
    /// With the keys that the machine's metadata service hands out.
    Instance {
        /// The service's URL, if not the usual one.
        endpoint: Option<String>,
    },
}

impl Credentials {
    /// The builder chooses its source of keys by which settings it is given.
    pub(super) fn apply(self, builder: AmazonS3Builder) -> AmazonS3Builder {
        let settings = match self {
            Self::Keys { id, secret, token } => vec![
                (Key::AccessKeyId, Some(id)),
                (Key::SecretAccessKey, Some(secret)),
                (Key::Token, token),
            ],
            Self::WebIdentity { token_file, role_arn, session_name, sts_endpoint } => vec![
                (Key::WebIdentityTokenFile, Some(token_file)),
                (Key::RoleArn, Some(role_arn)),
                (Key::RoleSessionName, session_name),
                (Key::StsEndpoint, sts_endpoint),
            ],
            Self::Task { relative_uri } => {
                vec![(Key::ContainerCredentialsRelativeUri, Some(relative_uri))]
            }
            Self::Container { full_uri, token_file } => vec![
                (Key::ContainerCredentialsFullUri, Some(full_uri)),
                (Key::ContainerAuthorizationTokenFile, Some(token_file)),
            ],
            Self::Instance { endpoint } => vec![(Key::MetadataEndpoint, endpoint)],
        };
        let given = settings.into_iter().filter_map(|(key, value)| Some((key, value?)));
        given.fold(builder, |builder, (key, value)| builder.with_config(key, value))
    }
}
